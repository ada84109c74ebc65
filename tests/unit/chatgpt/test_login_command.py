from click.testing import CliRunner

from litellm_context_relay.cli import main
from litellm_context_relay.providers.chatgpt.files import TokenFile
from tests.support.issuer import write_login


def test_login_saves_tokens_that_only_their_owner_can_read(issuer, tmp_path):
    folder = tmp_path / "logins" / "work"
    result = CliRunner().invoke(main, ["login", str(folder)])
    tokens = TokenFile(folder / "auth.json").read()
    assert result.exit_code == 0 and "ABCD-1234" in result.output and str(folder) in result.output
    assert tokens.account_id == "newcomer" and tokens.access not in result.output
    assert folder.stat().st_mode & 0o777 == 0o700
    assert {file.stat().st_mode & 0o777 for file in folder.iterdir()} == {0o600}


def test_a_refused_sign_in_leaves_the_old_login(issuer, tmp_path):
    path = write_login(tmp_path, "ann")
    issuer.answers["/api/accounts/deviceauth/token"] = 400, {}, {}
    result = CliRunner().invoke(main, ["login", str(tmp_path)])
    assert result.exit_code == 1 and "was refused (HTTP 400)" in result.output
    assert TokenFile(path).read().account_id == "ann"


def test_a_directory_that_cannot_be_made_is_reported_before_signing_in(issuer, tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["login", str(tmp_path / "file" / "work")])
    assert result.exit_code == 1 and "Cannot write to" in result.output and issuer.paths == []
