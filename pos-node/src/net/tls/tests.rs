use certify::SecretKey;
use rustls::CipherSuite;
use tokio::net::TcpListener;

use super::*;

fn key(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

fn id(number: u8) -> ValidatorId {
    ValidatorId::of(&key(number).public())
}

fn honest(number: u8) -> Config {
    Config::new(&key(number), Cipher::AesGcm).unwrap()
}

/// What the dialler and the listener each make of their handshake.
async fn handshake(dialer: &Config, listener: &Config) -> [io::Result<Session>; 2] {
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dialled = TcpStream::connect(port.local_addr().unwrap()).await.unwrap();
    let (accepted, _) = port.accept().await.unwrap();
    tokio::join!(
        Session::handshake(dialled, dialer.dialer().unwrap()),
        Session::handshake(accepted, listener.listener().unwrap())
    )
    .into()
}

#[tokio::test]
async fn aes_is_used_only_if_both_processors_have_it() {
    use Cipher::*;
    for (of_dialer, of_listener, expected) in [
        (AesGcm, AesGcm, CipherSuite::TLS13_AES_128_GCM_SHA256),
        (AesGcm, ChaCha20, CipherSuite::TLS13_CHACHA20_POLY1305_SHA256),
        (ChaCha20, AesGcm, CipherSuite::TLS13_CHACHA20_POLY1305_SHA256),
        (ChaCha20, ChaCha20, CipherSuite::TLS13_CHACHA20_POLY1305_SHA256),
    ] {
        let dialer = Config::new(&key(1), of_dialer).unwrap();
        let listener = Config::new(&key(2), of_listener).unwrap();
        let sessions = handshake(&dialer, &listener).await.map(Result::unwrap);
        assert_eq!(sessions.each_ref().map(|session| session.peer), [id(2), id(1)]);
        let suite = sessions[0].writer.tls.lock().negotiated_cipher_suite().unwrap();
        assert_eq!(suite.suite(), expected);
    }
}

#[tokio::test]
async fn a_peer_cannot_claim_a_key_that_it_does_not_hold_or_one_of_small_order() {
    let mut neutral_point = [0; 32];
    neutral_point[0] = 1;
    for (claimed, refusal) in [(id(3), "BadSignature"), (ValidatorId(neutral_point), "BadEncoding")]
    {
        let impostor = Config::claiming(claimed, &key(1), Cipher::AesGcm).unwrap();
        let [as_dialer, _] = handshake(&honest(2), &impostor).await;
        let [_, as_listener] = handshake(&impostor, &honest(2)).await;
        for error in [as_dialer, as_listener].map(|session| session.err().unwrap().to_string()) {
            assert!(error.contains(refusal), "{error}");
        }
    }
}

/// rustls changes its keys by itself, but only after 256 GiB.
#[tokio::test]
async fn bytes_arrive_whole_across_changes_of_key_and_the_buffer_keeps_to_its_limit() {
    let [Session { mut writer, .. }, Session { mut reader, writer: _open, .. }] =
        handshake(&honest(1), &honest(2)).await.map(Result::unwrap);
    let sent: Vec<_> = (0..3 << 20).map(|_| fastrand::u8(..)).collect();
    let write = async {
        for chunk in sent.chunks(300_000) {
            writer.encrypt([&chunk[..7], &[], &chunk[7..]])?;
            writer.tls.lock().refresh_traffic_keys().unwrap();
            writer.flush().await?;
        }
        Ok(())
    };
    let mut received = vec![0; sent.len()];
    reader.max_read_size = 50_000;
    tokio::try_join!(write, reader.read_exact(&mut received)).unwrap();
    assert!(received == sent);
    assert_eq!(reader.buffer.len(), 50_000);
}
