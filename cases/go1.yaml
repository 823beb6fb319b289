# Unitree's Go1 under the joystick policy of MuJoCo Playground, with its kinematics for a model:
# the joints follow their rates, and gravity turns against the gyro. The rates are known signals.
/**:
  ros__parameters:
    format_version: 1
    period: 0.02
    time_model: continuous

    states: [gravity, q]
    state:
      gravity: {size: 3, dynamics: "cross(gravity, gyro) + drift", range: [-1.01, 1.01]}
      q: {size: 12, dynamics: "dq + slip"}
    disturbance:  # the rates' noise, and how they change between two samples
      drift: {size: 3, range: [-0.5, 0.5]}
      slip: {size: 12, range: [-1.5, 1.5]}

    outputs: [gravity, q]
    output:
      gravity: {size: 3, noise: [-0.0021, 0.0021], topic: "projected_gravity", field: "vector"}
      q: {size: 12, noise: [-0.0011, 0.0011], topic: "joint_states", field: "position"}
    reference:
      dq: {size: 12, topic: "joint_states", field: "velocity", timeout: 0.06}
      gyro: {size: 3, topic: "imu", field: "angular_velocity", timeout: 0.06}
      velocity: {size: 3, topic: "odom", field: "twist.twist.linear", timeout: 0.06}
      forward: {topic: "cmd_vel", field: "linear.x", value: 0.0}
      sideways: {topic: "cmd_vel", field: "linear.y", value: 0.0}
      turn: {topic: "cmd_vel", field: "angular.z", value: 0.0}
    define:
      home: [0.1, 0.9, -1.8, -0.1, 0.9, -1.8, 0.1, 0.9, -1.8, -0.1, 0.9, -1.8]

    commands: [target]
    command:
      target: {size: 12, equals: "home + 0.5*action", topic: "joint_targets", field: "data"}
    controller:
      model: "../data/networks/tf2onnx_playground_go1.onnx"
      shared_inputs: true
      latency: [0.0, 0.007]  # the newest sample of 250 Hz, or the one before
      inputs: [velocity, gyro, gravity, "q - home", dq, "previous(action)", forward, sideways, turn]

    constraint:
      upright: "gravity[2] <= -0.7"
      tracking: "abs(q - previous(target)) <= 1.0"  # a dead motor falls behind
      live_imu: "norm(gyro - previous(gyro)) >= 1.0e-6"  # noise never repeats itself
      live_joints: "norm(dq - previous(dq)) >= 1.0e-6"
    lookahead:
      horizon: 0.0
