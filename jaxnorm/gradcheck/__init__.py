"""Every closed form in the package, checked against automatic differentiation."""
