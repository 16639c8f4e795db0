"""Steps that several estimators share, between encoding a survey and storing its `Fit`."""
