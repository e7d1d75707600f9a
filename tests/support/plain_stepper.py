"""The loop's equations written out in numpy: an oracle that shares nothing with the diagram."""

import numpy as np


def ends(ranges):
    return np.array(ranges, dtype=float).reshape(-1, 2).T


def outside(points, ranges):
    low, high = ends(ranges)
    return ((points < low) | (points > high)).any(axis=1)


class PlainStepper:
    def __init__(self, model, x0, xhat0):
        self.model, self.x, self.xhat, self.means, self.sizes = model, x0, xhat0, {}, []
        self.detector = model.detector and model.detector.stepper(model.S_inv, len(x0))

    def step(self, sensor_attack, actuator_attack, w, v, override=None):
        """Gives u, ua, y, r, the statistic and the alarm."""
        model, x, xhat, limits = self.model, self.x, self.xhat, ends(self.model.input_limits)
        reading = x @ model.C.T + v + sensor_attack
        predicted = xhat @ model.C.T
        estimate = xhat if model.M is None else xhat + (reading - predicted) @ model.M.T
        u = -estimate @ model.K.T
        if model.controller:
            u = model.controller(estimate, deployed=model.deployed)
        if override is not None:
            u = np.where(override[0][:, None], override[1], u)
        u = np.clip(u, *limits)
        ua = np.clip(u + actuator_attack, *limits)
        y = reading + ua @ model.D.T
        r = y - predicted - u @ model.D.T
        self.x = x @ model.A.T + ua @ model.B.T + w
        self.xhat = xhat @ model.A.T + u @ model.B.T + r @ model.L.T
        statistic, alarm = np.zeros(len(x)), outside(y, model.output_limits)
        if self.detector:
            statistic = self.detector.step(r)
            alarm |= statistic >= float(model.detector.threshold)
        if policy := model.policy:
            view = np.hstack([r, y, *self._means("policy", policy.betas, r)])
            threshold, wanted = policy.network(view, deployed=model.deployed).T
            windows = np.clip(np.floor(wanted + 0.5), 1, policy.max_window).astype(int)
            self.sizes.append(((r @ model.S_inv) * r).sum(axis=1))
            statistic = np.array([sum(q[-n:]) for q, n in zip(np.transpose(self.sizes), windows)])
            alarm |= statistic >= threshold
        if envelope := model.envelope:
            view = np.hstack([r, *self._means("envelope", envelope.betas, r)])
            alarm |= outside(view @ np.array(envelope.rows, dtype=float).T, envelope.ranges)
        return u, ua, y, r, statistic, alarm

    def _means(self, owner, betas, r):
        before = self.means.get(owner, [0] * len(betas))
        self.means[owner] = [(1 - b) * f + b * r for b, f in zip(map(float, betas), before)]
        return self.means[owner]
