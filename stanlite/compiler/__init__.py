"""From a typed program to runnable code."""
