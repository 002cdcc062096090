"""Small programs for `Host.call`. Each runs in a process of its own, so it has its own imports."""


def listen(uri, settings, duration_s):
    """Read a source, and return what it showed. Powers are by channel, for each block."""
    import contextlib
    import logging
    import time

    import numpy as np

    from sdr_cr.config.radio import SourceSettings
    from sdr_cr.sources.live import open_live

    warnings, blocks, count = [], [], 0
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: warnings.append(record.getMessage())
    logging.getLogger("sdr_cr").addHandler(handler)
    with contextlib.closing(open_live(uri, SourceSettings(**settings))) as source:
        while count < duration_s * source.info.rate_hz:
            block = source.read(4000)
            if len(block.samples):
                count += len(block.samples)
                blocks.append(
                    {
                        "read_unix_s": time.time(),
                        "device_time_ns": block.device_time_ns,
                        "broken": bool(block.gap or block.lost_samples),
                        "powers": np.mean(np.abs(block.samples) ** 2, axis=0).tolist(),
                    }
                )
        info = {"radio": source.info.radio, "loss_visible": source.info.loss_visible}
    return info | {"blocks": blocks, "warnings": warnings}


def send_tone(uri, rate_hz, count, amplitude, lead_s, wait_s=0.0):
    """Send one burst, `lead_s` ahead if that is not None, and return its intended Unix time."""
    import time

    import numpy as np

    from sdr_cr.soapy import drivers
    from sdr_cr.soapy.device import Device, Stream
    from sdr_cr.soapy.library import END_BURST, HAS_TIME, TX
    from sdr_cr.soapy.tuning import Tuning, tune

    unset = dict.fromkeys(("antenna", "clock_source", "time_source"))
    wanted = Tuning(
        channels=1, rate_hz=rate_hz, frequency_hz=915e6, gain_db=10, lo_offset_hz=0, **unset
    )
    device = Device(drivers.device_args(uri.removeprefix("soapy:")))
    tune(device, TX, wanted)
    stream = Stream(device, TX, 1, {})
    stream.attach(np.full((1, count), amplitude, np.complex64))
    stream.activate()
    time.sleep(wait_s)
    flags, device_ns, start_unix_s = 0, 0, time.time()
    if lead_s is not None:
        # The quickest of a few readings, since the host may stall in any one.
        readings = [(time.time(), device.time_ns(), time.time()) for _ in range(20)]
        _, now_ns, now_s = min(readings, key=lambda reading: reading[2] - reading[0])
        flags, device_ns, start_unix_s = HAS_TIME, now_ns + round(lead_s * 1e9), now_s + lead_s
    left = count
    while left:
        written = stream.write(left, flags | END_BURST, device_ns, 2_000_000)
        assert written > 0, written
        flags, left = 0, left - written
    time.sleep((lead_s or 0.5) + count / rate_hz)
    stream.close()
    device.close()
    return start_unix_s
