# Adaptive cruise control: the paper's case study, under the network of training/train_acc.py.
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: discrete

    # Each car's drive lags its command by half a second. The equations are one Euler step.
    states: [lead_position, lead_speed, lead_accel, ego_position, ego_speed, ego_accel]
    state:
      lead_position:
        dynamics: "lead_position + period*lead_speed"
        initial: [49.0, 51.0]
      lead_speed:
        dynamics: "lead_speed + period*lead_accel"
        initial: [19.0, 21.0]
      lead_accel:
        dynamics: "lead_accel + period*((lead_command - lead_accel)/lag - drag*lead_speed^2)"
        initial: [-1.0, 1.0]
      ego_position:
        dynamics: "ego_position + period*ego_speed"
        initial: [9.0, 11.0]
      ego_speed:
        dynamics: "ego_speed + period*ego_accel"
        initial: [19.0, 21.0]
      ego_accel:
        dynamics: "ego_accel + period*((accel_command - ego_accel)/lag - drag*ego_speed^2)"
        initial: [-1.0, 1.0]
    constant:
      lag: 0.5
      drag: 0.0001
    disturbance:
      lead_command: {range: [-3.0, 2.0]}  # whatever the driver ahead does

    outputs: [position, speed, gap, relative_speed]
    output:
      position: {equals: "ego_position", noise: [-0.001, 0.001]}
      speed: {equals: "ego_speed", noise: [-0.001, 0.001]}
      gap: {equals: "lead_position - ego_position", noise: [-0.001, 0.001]}
      relative_speed: {equals: "lead_speed - ego_speed", noise: [-0.001, 0.001]}

    commands: [accel_command]
    reference:
      set_speed: {value: 30.0}
      time_gap: {value: 1.4}
    controller:
      model: "acc.onnx"
      inputs: [set_speed, time_gap, speed, gap, relative_speed]

    constraint:
      safe_distance: "gap >= 10 + time_gap*ego_speed"
      speed_limit: "0 <= ego_speed <= 33"

    # Written by `nnmon design`. Only `mode: paper` needs a gain; the default mode uses it too.
    observer:
      gain: [0.9740876, 0.0966919, 0.9872572, 0.096745, -0.0021446, 0.9994969, -0.0009987, 0.9995035, -0.0002051, -7.8e-06, -9.6e-05, -7.3e-06, 0.9748992, 0.0967282, -0.0117064, -0.0032155, -0.0001253, 0.9999775, -5.79e-05, -2.21e-05, -2.7e-06, -1e-07, -1.2e-06, -1e-07]
      gamma: 5.1266
