"""A camera at rtsp://HOST:8554/camera. Its noise keeps the encoder at its full rate."""

import gi

gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer

Gst.init(None)
camera = GstRtspServer.RTSPMediaFactory()
camera.set_launch(
    "videotestsrc is-live=true pattern=snow ! video/x-raw,format=I420,width=160,height=120,framerate=25/1"
    " ! x264enc bitrate=1000 key-int-max=25 tune=zerolatency speed-preset=ultrafast threads=1"
    " ! rtph264pay name=pay0"
)
server = GstRtspServer.RTSPServer()
server.get_mount_points().add_factory("/camera", camera)
server.attach(None)
GLib.MainLoop().run()
