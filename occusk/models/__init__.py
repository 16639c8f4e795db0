"""The estimators, one in each file. Import them from `occusk`."""
