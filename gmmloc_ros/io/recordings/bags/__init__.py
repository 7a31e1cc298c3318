"""ROS 1 bags, and rosbag2 in sqlite3 and MCAP, read with no ROS."""
