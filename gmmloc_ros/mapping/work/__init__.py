"""Running a build's steps, and keeping their results on disk."""
