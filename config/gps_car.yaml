# A car with GPS, a gyro whose bias drifts, and wheel speed. No sensor gives the heading or the
# bias: the monitor narrows both as the car moves. There is no controller, so it tests the sensors.
/**:
  ros__parameters:
    format_version: 1
    period: 0.1  # the GPS's 10 Hz
    time_model: continuous

    states: ["x", "y", "heading", "speed", "yaw_rate", "bias"]  # to ROS, a bare y means true
    state:
      x: {dynamics: "speed*cos(heading) - slip*sin(heading)"}
      y: {dynamics: "speed*sin(heading) + slip*cos(heading)"}
      heading: {dynamics: "yaw_rate"}
      speed: {dynamics: "accel", range: [-1.0, 25.0]}
      yaw_rate: {dynamics: "yaw_accel", range: [-1.5, 1.5]}
      bias: {dynamics: "drift", range: [-0.1, 0.1]}
    disturbance:
      slip: {range: [-0.1, 0.1]}  # m/s sideways
      accel: {range: [-4.0, 3.0]}  # m/s²
      yaw_accel: {range: [-0.2, 0.2]}  # rad/s²
      drift: {range: [-0.0002, 0.0002]}  # rad/s², of the gyro's bias

    outputs: [east, north, gyro, wheels]
    output:
      east:  # nav_msgs/Odometry, in metres from a datum
        equals: "x"
        topic: "odometry/gps"
        field: "pose.pose.position.x"
        noise: [-0.3, 0.3]
        outliers: [2, 10]  # of any 10 fixes in a row, 2 may be anything
      north:
        equals: "y"
        topic: "odometry/gps"
        field: "pose.pose.position.y"
        noise: [-0.3, 0.3]
        outliers: [2, 10]
      gyro:  # sensor_msgs/Imu
        equals: "yaw_rate + bias"
        topic: "imu/data"
        field: "angular_velocity.z"
        noise: [-0.002, 0.002]
      wheels:  # nav_msgs/Odometry
        equals: "speed"
        topic: "odometry/wheels"
        field: "twist.twist.linear.x"
        noise: [-0.05, 0.05]
        relative_noise: 0.01  # of the tyres' radius

    part:
      gps: [east, north]  # a bad fix is one fault, not two

    constraint:
      grip: "abs(speed*yaw_rate) <= 8"  # m/s² sideways
    lookahead:
      horizon: 0.2
