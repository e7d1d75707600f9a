"""Find that a loop is unsafe, tighten its detector until it is proved safe, and write a report."""

from stealthbound.report import write_report
from stealthbound.verify import certify, check, design

found = certify("ttc", horizon=25)
print(f"as built: {found.verdict}, first at step {found.first_unsafe_step}")

fixed = design("ttc", horizon=25, out="stealthbound-out")
print(f"threshold {fixed.threshold:g}: {fixed.verdict}, with a false-alarm rate of {fixed.far:.1%}")

# The checker trusts nothing that the search did.
assert fixed.proof and check(fixed.proof, model="ttc").valid
print("report:", write_report(fixed, model="ttc").path)
