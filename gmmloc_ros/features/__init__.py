"""Local and global image descriptors."""
