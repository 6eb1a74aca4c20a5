"""How accurate the estimators are, and whether their intervals are honest."""
