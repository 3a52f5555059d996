"""From typed Stan to the loop IR."""
