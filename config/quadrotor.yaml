# A PX4 quadrotor in offboard mode, flown to a goal by the policy of training/train_quadrotor.py.
# PX4's frames are north-east-down and forward-right-down, and its stamps are in microseconds.
/**:
  ros__parameters:
    format_version: 1
    period: 0.02
    time_model: continuous

    states: [position, velocity, attitude]
    state:
      position: {size: 3, dynamics: "velocity", initial: [-0.1, 0.1, -0.1, 0.1, -2.1, -1.9]}
      velocity:
        size: 3
        dynamics: "rotate(attitude, [0, 0, -9.81*thrust/hover]) + [0, 0, 9.81] + wind"
        initial: [-0.1, 0.1]
      attitude:  # a quaternion, x y z w
        size: 4
        dynamics: ["(attitude[3]*spin + cross(attitude[:3], spin))/2", "-dot(attitude[:3], spin)/2"]
        range: [-1.01, 1.01]
        initial: [-0.05, 0.05, -0.05, 0.05, -0.05, 0.05, 0.99, 1.01]
    constant:
      hover: 0.5  # the share of full thrust that holds it up
    disturbance:
      wind: {size: 3, range: [-0.5, 0.5]}  # m/s², with drag and the thrust's error
      slack: {size: 3, range: [-0.2, 0.2]}  # rad/s by which PX4's rate loop misses its setpoint
    define:
      spin: "[roll_rate, pitch_rate, yaw_rate] + slack"
      seen: "quat[[1, 2, 3, 0]]"  # PX4 sends w x y z

    outputs: [position, velocity, quat]
    output:
      position:
        size: 3
        noise: [-0.02, 0.02]
        topic: "/fmu/out/vehicle_odometry"
        field: "position"
        stamp: "timestamp/1e6"
      velocity:
        size: 3
        noise: [-0.02, 0.02]
        topic: "/fmu/out/vehicle_odometry"
        field: "velocity"
        stamp: "timestamp/1e6"
      quat:
        size: 4
        quaternion: true
        equals: "attitude[[3, 0, 1, 2]]"
        noise: [-0.002, 0.002]
        topic: "/fmu/out/vehicle_odometry"
        field: "q"
        stamp: "timestamp/1e6"
    reference:
      goal: {size: 3, value: [0.5, -0.5, -2.5], topic: "goal", field: "point"}

    commands: [roll_rate, pitch_rate, yaw_rate, thrust]
    command:
      roll_rate:
        scale: 3.0
        limits: [-3.0, 3.0]
        topic: "/fmu/in/vehicle_rates_setpoint"
        field: "roll"
        stamp: "timestamp/1e6"
      pitch_rate:
        scale: 3.0
        limits: [-3.0, 3.0]
        topic: "/fmu/in/vehicle_rates_setpoint"
        field: "pitch"
        stamp: "timestamp/1e6"
      yaw_rate:
        scale: 3.0
        limits: [-3.0, 3.0]
        topic: "/fmu/in/vehicle_rates_setpoint"
        field: "yaw"
        stamp: "timestamp/1e6"
      thrust:
        limits: [0.0, 1.0]
        topic: "/fmu/in/vehicle_rates_setpoint"
        field: "-thrust_body[2]"
        stamp: "timestamp/1e6"
    controller:
      model: "quadrotor.onnx"
      shared_inputs: true
      inputs: ["unrotate(seen, goal - position)", "unrotate(seen, velocity)", "unrotate(seen, [0, 0, 1])"]

    constraint:
      fence: "[-5, -5, -5] <= position <= [5, 5, -0.5]"
      upright: "rotate(attitude, [0, 0, 1])[2] >= cos(0.8)"
    lookahead:
      horizon: 0.2
