# Cruise control in Gazebo: the two cars of worlds/following.sdf, under the network of acc.yaml.
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: continuous

    states: [gap, lead_speed, speed, drive]
    state:
      gap:
        dynamics: "lead_speed - speed"
        range: [-10.0, 2000.0]
      lead_speed:
        dynamics: "lead_accel"
        range: [-10.0, 50.0]
      speed:
        dynamics: "drive - drag*speed + mismatch"
        range: [-10.0, 50.0]
      drive:  # the axle's torque, over mass times wheel radius
        dynamics: "(accel_command - drive)/lag"
        range: [-4.0, 3.0]
    constant:
      lag: 0.5
      drag: 0.01
    # Both ranges are written by `make gazebo-calibration`.
    disturbance:
      lead_accel:
        range: [-4.94, 3.71]
      mismatch:  # what the equation leaves out: the wheels' inertia, tyre slip, friction
        range: [-0.186, 0.186]

    outputs: [speed, gap, relative_speed]
    output:
      # Through the bridge, a speed is Gazebo's mean over its last ten steps.
      speed: {noise: [-0.02, 0.02], delay: [0.0, 0.012]}
      gap: {noise: [-0.1, 0.1]}
      relative_speed: {equals: "lead_speed - speed", noise: [-0.05, 0.05], delay: [0.0, 0.012]}

    commands: [accel_command]
    command:
      accel_command:
        limits: [-4.0, 3.0]
        delay: [0.0, 0.03]  # unless it is in lockstep, Gazebo runs on while the controller thinks

    reference:
      set_speed: {value: 30.0}
      time_gap: {value: 1.4}
    controller:
      model: "acc.onnx"
      inputs: [set_speed, time_gap, speed, gap, relative_speed]
      shared_inputs: true

    constraint:
      safe_distance: "gap >= 10 + time_gap*speed"
      speed_limit: "speed <= 33"

    isolation:
      window: 4.0
