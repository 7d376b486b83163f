"""Problem files, formulas, derivatives and code generation."""
