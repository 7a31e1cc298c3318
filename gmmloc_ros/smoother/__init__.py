"""The sliding window over keyframes."""
