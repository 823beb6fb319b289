# The results of this cycle's tests, and the alarm.
std_msgs/Header header
bool fault  # some test failed
string[] names  # the outputs, then the commands
bool[] failed  # that signal's own test did
float64[] values  # the sample that was tested; NaN if there was none
bool alarm
string[] causes
string[] suspects
