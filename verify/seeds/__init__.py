"""The solvers' attacks as seeds and yardsticks for the learned attacker."""
