# The car of stop_and_go.yaml behind a shield, whose backup is the full brake.
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: continuous

    states: [gap, lead_speed, speed, drive]
    state:
      # These two describe whichever car the radar tracks, so they start afresh with each track.
      gap:
        dynamics: "lead_speed - speed"
        initial: [20.0, 100.0]
        range: [-10.0, 250.0]
        reset_when: "changed(track_id) or track_id == 0"
      lead_speed:
        dynamics: "lead_accel"
        range: [0.0, 40.0]
        saturates: true  # brakes stop a car; they do not reverse it
        reset_when: "changed(track_id) or track_id == 0"
      speed:
        dynamics: "(nominal_mass*drive - drag*speed^2)/mass + slope"
        initial: [0.0, 30.0]
        range: [0.0, 45.0]
        saturates: true
      drive:  # m/s² that engine and brakes would give a car of nominal mass
        dynamics: "(accel_command - drive)/lag"
        range: [-5.0, 2.0]
    constant:
      nominal_mass: 1600.0
      mass: [1360.0, 1840.0]  # kg: ±15%, and the same all through the drive
      drag: 0.4  # kg/m
      lag: 0.3
    disturbance:
      lead_accel: {range: [-4.0, 2.5]}
      slope: {range: [-0.2, 0.2]}  # m/s²: hills, wind and rolling resistance

    outputs: [speed, gap, relative_speed]
    output:
      speed:
        noise: [-0.03, 0.03]
        relative_noise: 0.002
      gap:
        noise: [-0.1, 0.1]
        relative_noise: 0.002
        valid_when: "track_id > 0"
      relative_speed:
        equals: "lead_speed - speed"
        noise: [-0.1, 0.1]
        valid_when: "track_id > 0"

    commands: [accel_command]
    command:
      accel_command:
        limits: [-5.0, 2.0]
        delay: [0.2, 0.3]  # dead time of engine and brakes, and the shield's own time
        backup: "-5"
        type: "nnmon_ros/msg/Signals"

    reference:
      set_speed: {value: 28.0}
      track_id: {value: 1.0}  # the radar's number for the car ahead; 0 for none
    controller:
      model: "stop_and_go.onnx"
      # A condition is 1 or 0. On an empty road the policy is shown a car that is far away.
      inputs:
        - "set_speed"
        - "speed"
        - "(track_id > 0)*min(gap, 150) + (track_id == 0)*150"
        - "(track_id > 0)*relative_speed"

    constraint:
      headway: "gap >= 2 + 0.5*speed when track_id > 0"
      speed_limit: "speed <= 33"
    bounds:
      method: split  # as exact as `milp`, the default for ReLU networks, and faster
    shield:
      mode: enforce
      until: "speed <= 0"  # a car that stands, with the brake on, is safe for good
      horizon: 12.0  # a stop from the speed limit takes 9 s
