"""All that decides a linear proof: the loop's diagram, exact numbers, the backward pass, the
detectors' rules, the replay and the risk. It imports nothing from the rest of `proofs`."""
