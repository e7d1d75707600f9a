"""Generate attacks of different kinds, and see whether a stricter detector would catch them."""

from stealthbound.report import save_plot
from stealthbound.verify import attack, simulate

found = attack("ttc", count=2, horizon=35, noise="none", out="stealthbound-out")
for each in found.attacks:
    crossing = each.crossing
    print(f"{crossing.name} passes {crossing.limit:g} at step {each.step}: {each.csv}")
    stricter = simulate("ttc", attack=each, threshold=6)
    print(f"  a threshold of 6 alarms at step {stricter.simulation.first_alarm[0]}")

print("plot:", save_plot(found, "stealthbound-out/ttc-attack.png", force=True))
