# Readings, commands or references that were taken at header.stamp. NaN is a missing value.
std_msgs/Header header
string[] names
float64[] values
