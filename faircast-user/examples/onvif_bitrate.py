#!/usr/bin/env python3
"""Sets the bit rate of an ONVIF camera's encoder. It is made for `faircastctl advise --run`.

The login comes from ~/.netrc, so that no password shows in the list of processes.
"""

import argparse
import base64
import hashlib
import netrc
import os
import sys
import time
import urllib.parse
import urllib.request
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

SOAP = "{http://www.w3.org/2003/05/soap-envelope}"
MEDIA = "{http://www.onvif.org/ver10/media/wsdl}"
SCHEMA = "{http://www.onvif.org/ver10/schema}"
OASIS = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss"
SECURITY = f"{{{OASIS}-wssecurity-secext-1.0.xsd}}"
UTILITY = f"{{{OASIS}-wssecurity-utility-1.0.xsd}}"
# Both calls must fit in the 10 s that `advise` gives a command.
TIMEOUT_S = 4


def token(user, password):
    """A WS-Security UsernameToken. The camera's clock must be within seconds of this one."""
    nonce, created = os.urandom(16), time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    digest = hashlib.sha1(nonce + (created + password).encode()).digest()
    element = Element(SECURITY + "UsernameToken")
    SubElement(element, SECURITY + "Username").text = user
    kind = f"{OASIS}-username-token-profile-1.0#PasswordDigest"
    SubElement(element, SECURITY + "Password", Type=kind).text = base64.b64encode(digest).decode()
    SubElement(element, SECURITY + "Nonce").text = base64.b64encode(nonce).decode()
    SubElement(element, UTILITY + "Created").text = created
    return element


def call(url, login, request):
    """Cameras take either the token or HTTP's digest, so it offers both."""
    envelope, digest = Element(SOAP + "Envelope"), urllib.request.HTTPDigestAuthHandler(
        urllib.request.HTTPPasswordMgrWithDefaultRealm())
    if login:
        user, _, password = login
        digest.add_password(None, url, user, password)
        SubElement(SubElement(envelope, SOAP + "Header"), SECURITY + "Security").append(token(user, password))
    SubElement(envelope, SOAP + "Body").append(request)
    post = urllib.request.Request(url, tostring(envelope), {"Content-Type": "application/soap+xml; charset=utf-8"})
    with urllib.request.build_opener(digest, urllib.request.ProxyHandler({})).open(post, timeout=TIMEOUT_S) as answer:
        return fromstring(answer.read())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="the media service, such as http://10.0.0.9/onvif/media_service")
    parser.add_argument("kbps", type=int)
    parser.add_argument("--token", help="which encoder configuration; without it, the first")
    args = parser.parse_args()
    has_logins = os.path.exists(os.path.expanduser("~/.netrc"))
    login = has_logins and netrc.netrc().authenticators(urllib.parse.urlsplit(args.url).hostname)

    # ONVIF sets only whole configurations, so all else is sent back as it came.
    answer = call(args.url, login, Element(MEDIA + "GetVideoEncoderConfigurations"))
    encoders = {each.get("token"): each for each in answer.iter(MEDIA + "Configurations")}
    encoder = encoders.get(args.token or next(iter(encoders), None))
    limit = None if encoder is None else encoder.find(f"{SCHEMA}RateControl/{SCHEMA}BitrateLimit")
    if limit is None:
        sys.exit(f"error: no such encoder has a rate to set; the camera has {', '.join(encoders) or 'none'}")
    encoder.tag, limit.text = MEDIA + "Configuration", str(args.kbps)
    request = Element(MEDIA + "SetVideoEncoderConfiguration")
    request.append(encoder)
    SubElement(request, MEDIA + "ForcePersistence").text = "false"
    call(args.url, login, request)


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError, ParseError, netrc.NetrcParseError) as error:
        sys.exit(f"error: {error}")
