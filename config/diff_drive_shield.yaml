# The robot of diff_drive.yaml behind a shield that keeps it out of a zone around the beacon.
# A robot that has stopped still drifts, so near the zone the backup turns and creeps away.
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
        type: "geometry_msgs/msg/Twist"
        limits: [-1.0, 1.0]
        delay: [0.0, 0.04]
        backup: "0.6*near*(east*cos(heading) + north*sin(heading))"
        on_timeout: 0.0
      angular:
        topic: "cmd_vel"
        field: "angular.z"
        type: "geometry_msgs/msg/Twist"
        limits: [-2.0, 2.0]
        delay: [0.0, 0.04]
        backup: "1.5*near"
        on_timeout: 0.0

    reference:
      beacon_x: {value: 0.0}
      beacon_y: {value: 0.75}
    define:
      east: "x - beacon_x"
      north: "y - beacon_y"
      near: "max(0, 1 - (east^2 + north^2)/0.7^2)"  # fades out at 0.7 m
    controller:
      model: "diff_drive.onnx"
      inputs:  # the beacon as the robot sees it: ahead, and to the left
        - "(beacon_x - x)*cos(heading) + (beacon_y - y)*sin(heading)"
        - "(beacon_y - y)*cos(heading) - (beacon_x - x)*sin(heading)"
      latency: [0.0, 0.06]  # the age of the policy's odometry when its command arrives

    constraint:
      keep_out: "east^2 + north^2 >= 0.3^2"
      no_skid: "abs(speed*turn_rate) <= 1.5"  # m/s² sideways
    lookahead:
      horizon: 1.0  # seconds; the robot stops in far less
    bounds:
      method: split  # as exact as `milp`, the default for ReLU networks, and faster
    shield:
      mode: enforce
      # This slow, it needs under 0.1 m to turn back, and it creeps out faster than it can drift in.
      until: "abs(speed) <= 0.2 and east^2 + north^2 >= 0.4^2"
      horizon: 3.0
