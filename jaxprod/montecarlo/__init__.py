"""Monte Carlo studies: simulators and estimators joined in one compiled function."""
