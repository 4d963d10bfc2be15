"""Cuts and searches. None changes an answer, and each steps aside when a premise goes."""
