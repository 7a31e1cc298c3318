"""The stages behind ROS 2 topics. Nothing outside this package imports ROS."""
