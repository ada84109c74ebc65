"""`context-relay login DIR`."""

import json

import click


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False))
def login(directory: str) -> None:
    """Sign in to a ChatGPT account and keep its tokens in DIR.

    Name DIR as an account's token_dir. A running proxy picks up the new login by itself.
    """
    from litellm_context_relay.providers.chatgpt.files import TokenFile, token_file
    from litellm_context_relay.providers.chatgpt.issuer import Issuer, LoginFailed

    file, issuer = TokenFile(token_file(directory)), Issuer()
    folder = file.path.parent
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with file.lock():  # find out now, not after the person has signed in, that DIR cannot be written
            replacing = file.read() is not None
        code = issuer.device_code()
        if replacing:
            click.echo(f"This replaces the login in {folder}.")
        click.echo(f"Open {code.page}, sign in to the account that you want, and enter: {code.user_code}")
        click.echo("Give this code to nobody else. Waiting up to 15 minutes...")
        tokens = issuer.await_approval(code)
        with file.lock():
            file.write(tokens)
    except LoginFailed as failure:
        raise click.ClickException(f"Not signed in: {failure}.") from None
    except OSError as error:
        raise click.ClickException(f"Cannot write to {folder}: {error.strerror or error}.") from None
    click.echo("Signed in. Put this under the account's model_info:")
    click.echo(f"  context_relay: {{token_dir: {json.dumps(str(folder), ensure_ascii=False)}}}")
