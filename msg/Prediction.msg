# Intervals that contain the state and the readings one period after header.stamp, if `valid`.
std_msgs/Header header
bool valid
string[] names
float64[] lower
float64[] upper
string[] output_names
float64[] output_lower
float64[] output_upper
