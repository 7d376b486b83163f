"""River estimators, and River's data sets as records."""
