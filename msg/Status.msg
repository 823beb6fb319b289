# Whether the monitor can be relied on.
string WAITING="waiting"  # no data yet
string RUNNING="running"
string DEGRADED="degraded"  # an input is missing or suspect; the intervals are valid
string STALE="stale"  # all inputs are silent
string LOST="lost"  # the intervals are invalid

std_msgs/Header header
string status
string detail  # why the status is not RUNNING
float64 cycle_time  # seconds of computing
bool exact  # whether this cycle's command bounds are
