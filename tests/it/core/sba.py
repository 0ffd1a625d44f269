"""An SCP, with an NRF, a UDM and two AMFs behind it, on the h2 library. Usage: sba.py PORT

Like a real SCP, it refuses a request that names no target. Each request is printed.
"""

import json
import socket
import sys
import threading
from urllib.parse import parse_qs, urlsplit

import h2.config
import h2.connection
import h2.events

Answer = tuple[int, object, dict[str, str]]
AMFS = {"6f1b9c52-0000-4000-8000-000000000001": "amf1.test", "6f1b9c52-0000-4000-8000-000000000002": "amf2.test"}
SUPI, GPSI = "imsi-001010000000001", "msisdn-16135550123"
ESTIMATE = {"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": {"lat": 45.4215, "lon": -75.685}, "confidence": 90,
            "uncertaintyEllipse": {"semiMajor": 70, "semiMinor": 70, "orientationMajor": 0}}
beats: list[str] = []


def profile(instance: str, host: str, service: str) -> dict[str, object]:
    offer = {"serviceName": service, "nfServiceStatus": "REGISTERED", "scheme": "http", "fqdn": host}
    return {"nfInstanceId": instance, "nfStatus": "REGISTERED", "nfServiceList": {"1": offer}}


def nrf(method: str, path: str, body: bytes) -> Answer:
    if not path.startswith("/moved"):
        return 308, None, {"location": f"http://nrf.test/moved{path}"}
    if method == "GET":
        amfs = [profile(instance, host, "namf-loc") for instance, host in AMFS.items()]
        is_udm = parse_qs(urlsplit(path).query)["target-nf-type"] == ["UDM"]
        return 200, {"validityPeriod": 30, "nfInstances": [profile("1", "udm.test", "nudm-uecm")] if is_udm else amfs}, {}
    if method == "PUT":
        return 201, json.loads(body) | {"heartBeatTimer": 1}, {}
    beats.append(method)
    # It forgets the gateway once.
    return (404 if len(beats) == 2 else 204), None, {}


def udm(path: str) -> Answer:
    if path == f"/nudm-uecm/v1/{GPSI}/registrations/amf-3gpp-access":
        return 200, {"amfInstanceId": list(AMFS)[1]}, {}
    if path == f"/nudm-sdm/v2/{GPSI}/id-translation-result":
        return 200, {"supi": SUPI}, {}
    return 404, {"status": 404}, {}


def answer(headers: dict[str, str], body: bytes) -> Answer:
    target, method, path = headers.get("3gpp-sbi-target-apiroot"), headers[":method"], headers[":path"]
    print(target, method, path, body.decode(), flush=True)
    if target is None or not headers["user-agent"].startswith("GMLC-"):
        return 400, {"status": 400}, {}
    if target == "http://nrf.test":
        return nrf(method, path, body)
    if target == "http://udm.test":
        return udm(path)
    if target == "http://amf2.test" and path == f"/namf-loc/v1/{SUPI}/provide-pos-info":
        return 200, {"locationEstimate": ESTIMATE}, {}
    return 404, {"status": 404, "cause": "CONTEXT_NOT_FOUND"}, {}


def converse(link: socket.socket) -> None:
    peer = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False, header_encoding="utf-8"))
    peer.initiate_connection()
    requests: dict[int, tuple[dict[str, str], bytearray]] = {}
    while data := link.recv(65536):
        for event in peer.receive_data(data):
            if isinstance(event, h2.events.RequestReceived):
                requests[event.stream_id] = dict(event.headers), bytearray()
            elif isinstance(event, h2.events.DataReceived):
                requests[event.stream_id][1].extend(event.data)
                peer.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, h2.events.StreamEnded):
                headers, body = requests.pop(event.stream_id)
                status, content, more = answer(headers, bytes(body))
                peer.send_headers(event.stream_id, [(":status", str(status)), *more.items()])
                peer.send_data(event.stream_id, json.dumps(content).encode() if content else b"", end_stream=True)
        link.sendall(peer.data_to_send())


listener = socket.create_server(("127.0.0.1", int(sys.argv[1])))
print("ready", flush=True)
while True:
    threading.Thread(target=converse, args=(listener.accept()[0],)).start()
