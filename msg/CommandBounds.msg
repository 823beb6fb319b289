# What a healthy controller can command at header.stamp.
std_msgs/Header header
string[] names
float64[] lower
float64[] upper
float64[] expected  # the controller run on this cycle's readings; NaN if one is missing
