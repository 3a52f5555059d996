"""What a program means: types, scopes, overloads, prior and likelihood."""
