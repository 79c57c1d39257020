#!/usr/bin/python3
"""Streams H.264 over RTP at the rate that FairCast advises. docs/guide/priorities.md shows how.

    faircastctl advise 10.0.3.2:5004 | ./advised_x264.py 10.0.3.2 5004
"""

import argparse
import json
import sys
import threading

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst

# RTP's headers, and x264's own error, come on top of its bit rate.
HEADROOM = 0.95
LEAST_KBPS = 50
PATTERN = "videotestsrc is-live=true pattern=snow ! video/x-raw,width=320,height=240,framerate=25/1"


def follow(encoder, most_kbps):
    """Sets the bit rate from each line of `faircastctl advise`, and lifts it when they end."""

    def set_rate(kbps):
        if kbps != encoder.get_property("bitrate"):
            encoder.set_property("bitrate", kbps)
            print(f"{kbps} kbit/s", flush=True)

    # Unbuffered, so that this thread holds no lock when the program ends.
    for line in sys.stdin.buffer.raw:
        advice = json.loads(line)
        # `faircast send --rate-to` has no `limited`.
        allowed = HEADROOM * advice["allowed_bps"] / 1000 if advice.get("limited", True) else most_kbps
        set_rate(int(min(max(allowed, LEAST_KBPS), most_kbps)))
    set_rate(most_kbps)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    parser.add_argument("--kbps", type=int, default=2000, help="the rate when there is room")
    parser.add_argument("--source", default=PATTERN, help="a pipeline that gives raw video, such as v4l2src")
    args = parser.parse_args()

    Gst.init(None)
    try:
        # A short buffer makes x264 take up a new rate within a few frames.
        pipeline = Gst.parse_launch(
            f"{args.source} ! videoconvert ! x264enc name=encoder bitrate={args.kbps} tune=zerolatency"
            " speed-preset=veryfast vbv-buf-capacity=300 key-int-max=50"
            f" ! rtph264pay config-interval=-1 mtu=1200 ! udpsink host={args.host} port={args.port}"
        )
    except GLib.Error as error:
        sys.exit(f"error: {error.message}")
    threading.Thread(target=follow, args=(pipeline.get_by_name("encoder"), args.kbps), daemon=True).start()
    pipeline.set_state(Gst.State.PLAYING)
    try:
        ends = Gst.MessageType.ERROR | Gst.MessageType.EOS
        # In short waits, between which Ctrl-C is noticed.
        while not (message := pipeline.get_bus().timed_pop_filtered(Gst.SECOND // 5, ends)):
            pass
        if message.type == Gst.MessageType.ERROR:
            sys.exit(f"error: {message.parse_error()[0].message}")
    except KeyboardInterrupt:
        pass
    finally:
        pipeline.set_state(Gst.State.NULL)


if __name__ == "__main__":
    main()
