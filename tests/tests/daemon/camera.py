"""A camera's two ways of being set, on loopback. It prints each rate that it is given."""

import base64
import hashlib
from http.server import BaseHTTPRequestHandler, HTTPServer
from xml.etree.ElementTree import fromstring

PASSWORD = "secret"
ENCODERS = """<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"
  xmlns:trt="http://www.onvif.org/ver10/media/wsdl" xmlns:tt="http://www.onvif.org/ver10/schema"><s:Body>
<trt:GetVideoEncoderConfigurationsResponse><trt:Configurations token="main">
  <tt:Name>Main</tt:Name><tt:UseCount>1</tt:UseCount><tt:Encoding>H264</tt:Encoding>
  <tt:Resolution><tt:Width>1280</tt:Width><tt:Height>720</tt:Height></tt:Resolution><tt:Quality>4</tt:Quality>
  <tt:RateControl><tt:FrameRateLimit>25</tt:FrameRateLimit><tt:EncodingInterval>1</tt:EncodingInterval>
    <tt:BitrateLimit>4096</tt:BitrateLimit></tt:RateControl>
  <tt:Multicast><tt:Address><tt:Type>IPv4</tt:Type></tt:Address><tt:Port>0</tt:Port><tt:TTL>1</tt:TTL>
    <tt:AutoStart>false</tt:AutoStart></tt:Multicast><tt:SessionTimeout>PT60S</tt:SessionTimeout>
</trt:Configurations></trt:GetVideoEncoderConfigurationsResponse></s:Body></s:Envelope>"""


class Camera(BaseHTTPRequestHandler):
    def answer(self, status, body="<ok/>"):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body.encode())

    def do_GET(self):
        print(self.path.removeprefix("/set?bitrate="), flush=True)
        self.answer(200)

    def do_POST(self):
        request = fromstring(self.rfile.read(int(self.headers["Content-Length"])))
        text = lambda name: request.findtext(".//{*}" + name, "")
        digest = hashlib.sha1(base64.b64decode(text("Nonce")) + (text("Created") + PASSWORD).encode())
        if base64.b64decode(text("Password")) != digest.digest():
            self.answer(400)
        elif request.find(".//{*}GetVideoEncoderConfigurations") is not None:
            self.answer(200, ENCODERS)
        elif request.find(".//{*}Configuration[@token='main']") is not None and text("Width") == "1280":
            print(text("BitrateLimit"), flush=True)
            self.answer(200)
        else:
            self.answer(400)


server = HTTPServer(("127.0.0.1", 8080), Camera)
print(flush=True)
server.serve_forever()
