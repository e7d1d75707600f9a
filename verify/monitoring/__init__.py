"""What `monitor` does with a recorded log: alarms and their sensors, tests of the model's
assumptions, advice, a score against labels, and calibration."""
