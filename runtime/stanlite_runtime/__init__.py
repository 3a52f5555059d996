"""What generated code calls. Private to stanlite, and ignorant of Stan's syntax."""
