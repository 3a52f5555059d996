"""The checks that many arguments share."""

from stanlite.library.entries import Condition

NOT_NAN = Condition("x == x", "a number")
FINITE = Condition("abs(x) < positive_infinity()", "finite")
POSITIVE = Condition("x > 0", "positive")
NON_NEGATIVE = Condition("x >= 0", "zero or more")
POSITIVE_FINITE = Condition("x > 0 && x < positive_infinity()", "positive and finite")
NON_NEGATIVE_FINITE = Condition("x >= 0 && x < positive_infinity()", "zero or more, and finite")
PROBABILITY = Condition("x >= 0 && x <= 1", "between 0 and 1")
