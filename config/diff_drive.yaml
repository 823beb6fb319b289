# A differential-drive robot that circles a beacon, under the policy of training/train_diff_drive.py.
# It shows how to attach to an existing stack: standard messages, each at its own rate.
/**:
  ros__parameters:
    format_version: 1
    period: 0.05  # the policy's 20 Hz; odometry comes at 50 Hz
    time_model: continuous

    # No state has an `initial`, so the monitor can join in mid-drive.
    states: ["x", "y", "heading", "speed", "turn_rate"]  # to ROS, a bare y means true
    state:
      x: {dynamics: "speed*cos(heading) + slip_x"}
      y: {dynamics: "speed*sin(heading) + slip_y"}
      heading: {dynamics: "turn_rate + slip_heading"}  # counts on past ±π
      speed: {dynamics: "(linear - speed)/lag + drag", range: [-1.5, 1.5]}
      turn_rate: {dynamics: "(angular - turn_rate)/lag + twist", range: [-4.0, 4.0]}
    constant:
      lag: 0.2  # seconds, of the wheels' speed loops
    disturbance:
      slip_x: {range: [-0.01, 0.01]}  # m/s
      slip_y: {range: [-0.01, 0.01]}
      slip_heading: {range: [-0.01, 0.01]}  # rad/s
      drag: {range: [-0.1, 0.1]}  # m/s², from the floor and the load
      twist: {range: [-0.2, 0.2]}  # rad/s²

    # nav_msgs/Odometry. A reading is up to 5 ms older than the stamp in its header.
    outputs: ["x", "y", "heading", "speed", "turn_rate"]
    output:
      x:
        topic: "odom"
        field: "pose.pose.position.x"
        noise: [-0.005, 0.005]
        delay: [0.0, 0.005]
      y:
        topic: "odom"
        field: "pose.pose.position.y"
        noise: [-0.005, 0.005]
        delay: [0.0, 0.005]
      heading:
        topic: "odom"
        field: "yaw(pose.pose.orientation)"
        wraps: true  # the reading jumps from π to -π, and the state does not
        noise: [-0.005, 0.005]
        delay: [0.0, 0.005]
      # diff_drive_controller averages these two over 10 updates. For it, add 10/update_rate to the
      # delay: [0.0, 0.105] at 100 Hz.
      speed:
        topic: "odom"
        field: "twist.twist.linear.x"
        noise: [-0.01, 0.01]
        delay: [0.0, 0.005]
      turn_rate:
        topic: "odom"
        field: "twist.twist.angular.z"
        noise: [-0.02, 0.02]
        delay: [0.0, 0.005]

    # geometry_msgs/Twist has no header, so its stamp is the time of arrival. `delay` runs from
    # there until the wheels act.
    commands: [linear, angular]
    command:
      linear:
        topic: "cmd_vel"
        field: "linear.x"
        limits: [-1.0, 1.0]
        delay: [0.0, 0.04]
      angular:
        topic: "cmd_vel"
        field: "angular.z"
        limits: [-2.0, 2.0]
        delay: [0.0, 0.04]

    reference:
      beacon_x: {value: 0.0}
      beacon_y: {value: 0.75}
    controller:
      model: "diff_drive.onnx"
      inputs:  # the beacon as the robot sees it: ahead, and to the left
        - "(beacon_x - x)*cos(heading) + (beacon_y - y)*sin(heading)"
        - "(beacon_y - y)*cos(heading) - (beacon_x - x)*sin(heading)"
      latency: [0.0, 0.06]  # the age of the policy's odometry when its command arrives

    constraint:
      room_x: "-3 <= x <= 3"
      room_y: "-3 <= y <= 3"
      no_skid: "abs(speed*turn_rate) <= 1.5"  # m/s² sideways
    lookahead:
      horizon: 1.0  # seconds; the robot stops in far less
    bounds:
      method: split  # as exact as `milp`, the default for ReLU networks, and faster
