"""From one program to a finished analysis: hypotheses, sensitivity, inclusion, simulation and calibration."""
