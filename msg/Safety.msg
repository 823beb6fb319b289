# What is proved about each constraint.
uint8 UNKNOWN=0
uint8 SAFE=1
uint8 UNSAFE=2

std_msgs/Header header
string[] names
uint8[] now
uint8[] next  # one period later
float64[] margin  # the worst-case slack now, in the constraint's units
float64[] safe_for  # seconds ahead for which it is proved
