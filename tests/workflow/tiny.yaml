# A reduced config with one case of each kind. Copy it to a working directory as config.yaml.
offline: true
cases:
  wave:
    simulate:
      equation: wave
      seed: 1
      size: 10
      cells: 24
      boundary: periodic
      time_step: 0.05
      frames: 70
      speed: 1.4
      damping: 0.22
      decay: 0.015
      observation_sd: 0.05
      process_sd: 0.02
      source_width: 0.6
      sources:
        - {x: 2, y: 3, amplitude: 5, frequency: 0.6}
      change_step: 55
      anomalies:
        - {x: 7.5, y: 5, amplitude: 200, frequency: 1.0}
    train: 40
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
    detect: {methods: [paper, matched], ewma: 0.15, factor: 1.2, burn_in: 5}
    figures: {times: [2.0, 2.85, 3.0]}
  advection:
    simulate:
      equation: advection
      seed: 3
      size: 1
      cells: 16
      boundary: periodic
      time_step: 0.1
      frames: 26
      velocity: {x: 1, y: 0}
      diffusivity: 0.02
      decay: 0.1
      initial_sd: 1
      initial_range: 0.25
      observation_sd: 0.05
      process_sd: 0.1
      process_range: 0.1
      source_width: 0.08
      sources:
        - {x: 0.2, y: 0.2, amplitude: 10}
      change_step: 20
      anomalies:
        - {x: 0.6, y: 0.7, amplitude: 10, amplitude_after: 5}
    given: {damping: 1, damping_sweep: [100]}
    train: 16
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
      conventional: {periodic: true, noise: uniform, spectrum: gaussian}
    detect: {beside: [conventional]}
    figures: {times: [0, 2.2], wavenumbers: [[0, 0], [0, 1]]}
  kenneth:
    goes:
      satellite: 18
      day: "2025-01-09"
      start: "12:40"
      hours: 5.34
      cadence_minutes: 20
      timezone: America/Los_Angeles
      longitude: -118.2437
      latitude: 34.0522
      window: [16, 16]
    models:
      second_order: {periodic: true, noise: uniform, max_iterations: 20}
      conventional: {periodic: true, noise: uniform, max_iterations: 20}
    figures:
      wavenumbers: [[1, 0]]
      onset: "14:07"
      places:
        Kenneth: {longitude: -118.67, latitude: 34.19}
