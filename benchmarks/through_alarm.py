"""ttc-guarded through the alarm: where it is safe, and what each part of its guard is for."""

from pathlib import Path

from measure import stealthbound

from stealthbound.models import load_model

PAPER = ("--detector", "chi2", "--window", 5, "--threshold", 12)


def main(folder: Path) -> None:
    unsecured = folder / "unsecured.toml"
    unsecured.write_text(load_model("ttc-guarded").text.replace('["position"]\nlat', "[]\nlat"))
    guards = {
        "as bundled": ("ttc-guarded",),
        "the paper's detector": ("ttc-guarded", *PAPER),
        "nothing secured": (unsecured,),
    }
    for name, model in guards.items():
        for noise, horizon in (("none", 50), ("bounded", 35)):
            asked = ("--through-alarm", "--noise", noise, "--horizon", horizon, "--out", folder)
            result = stealthbound("certify", *model, *asked)
            checked = stealthbound("check", result.data["proof"]) if result.data["proof"] else None
            print(f"{name}, {noise}: {result.data['headline']} {result}; check {checked}")
            print(f"  {result.data['through_alarm']}", flush=True)
