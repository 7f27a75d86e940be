"""From options and curves to the estimators' arrays, with any gaps filled."""
