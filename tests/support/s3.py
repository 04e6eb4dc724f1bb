"""moto's S3 on loopback, checking every signature, and an environment that leads nowhere else."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from .servers import free_port, running


def only_this_aws(monkeypatch, **settings):
    """Hide the machine's own AWS settings, and never ask a metadata service."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull)
    for name, value in (files | {"AWS_EC2_METADATA_DISABLED": "true"} | settings).items():
        monkeypatch.setenv(name, str(value))


@contextmanager
def s3_server(objects):
    """A private bucket called `media`. Yields the `environment` of its user, and their `client`."""
    pytest.importorskip("moto.server", reason="needs moto[server]")
    import botocore.session

    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def client(service, key="dummy", secret="dummy"):
        keys = {"aws_access_key_id": key, "aws_secret_access_key": secret}
        return botocore.session.Session().create_client(service, "eu-west-1", endpoint_url=url, **keys)

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with pytest.MonkeyPatch.context() as patch:
        only_this_aws(patch)
        with running(command, port, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            iam, s3 = client("iam"), client("s3")
            iam.create_user(UserName="cache")
            policy = {
                "Version": "2012-10-17",
                "Statement": [{"Effect": "Allow", "Action": "s3:*", "Resource": "*"}],
            }
            iam.put_user_policy(UserName="cache", PolicyName="all", PolicyDocument=json.dumps(policy))
            key = iam.create_access_key(UserName="cache")["AccessKey"]
            s3.create_bucket(Bucket="media", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
            for name, body in objects.items():
                s3.put_object(Bucket="media", Key=name, Body=body)
            check_signatures = Request(f"{url}/moto-api/reset-auth", b"0", {"Content-Type": "text/plain"})
            build_opener(ProxyHandler({})).open(check_signatures).close()
            environment = {
                "AWS_ENDPOINT_URL": url,
                "AWS_REGION": "eu-west-1",
                "AWS_ACCESS_KEY_ID": key["AccessKeyId"],
                "AWS_SECRET_ACCESS_KEY": key["SecretAccessKey"],
            }
            user = client("s3", key["AccessKeyId"], key["SecretAccessKey"])
            yield SimpleNamespace(environment=environment, client=user)
