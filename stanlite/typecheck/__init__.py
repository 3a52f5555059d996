"""Types, scopes and overloads."""
