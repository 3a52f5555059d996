"""Ancestral sampling on the factor graph: each leaf of the tape is drawn from its own terms, given those before it.

A plan is a proposal whose importance weight is known. Its draws count as exact only where that weight is constant.
"""
