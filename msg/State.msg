# Intervals that contain the state at header.stamp, if `valid`. Ends may be infinite.
std_msgs/Header header
bool valid
string[] names
float64[] lower
float64[] upper
