"""The four models' results, and the questions that they answer."""
