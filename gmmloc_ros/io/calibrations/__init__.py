"""Cameras and rigs, from files and messages."""
