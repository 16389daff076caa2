"""Base classes and checks that several families of estimators share."""
