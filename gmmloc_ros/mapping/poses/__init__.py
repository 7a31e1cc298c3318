"""Checking and adjusting the keyframes' poses."""
