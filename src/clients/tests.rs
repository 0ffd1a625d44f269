use futures_util::future::join_all;

use super::passwords::{self, PasswordError};
use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn client(id: &str, class: Class) -> Client {
    Client::new(id.into(), class, passwords::hash("first", clock::now()).unwrap())
}

fn installed(all: &[&Client]) -> Clients {
    let clients = Clients::default();
    clients.install(&all.iter().map(|&client| Arc::new(client.clone())).collect::<Vec<_>>());
    clients
}

async fn login(clients: &Clients, id: &str, password: &str, address: &str) -> Result<(), Refusal> {
    let asker = Asker { client: id.into(), service_id: Some("ali-1".into()), address: address.parse().ok() };
    clients.authenticate(&asker, password, &[Class::Emergency]).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn each_refusal_has_its_reason_and_takes_the_same_time() {
    let ali = Client { allow: vec!["127.0.0.0/30".parse().unwrap()], ..client("ali", Class::Emergency) };
    let clients = installed(&[&ali, &client("fleet", Class::Commercial)]);
    assert_eq!(login(&clients, "ali", "first", "127.0.0.1").await, Ok(()));
    for (id, password, address, refusal) in [
        ("nobody", "first", "127.0.0.1", Refusal::UnknownClient),
        ("ali", "second", "127.0.0.1", Refusal::WrongPassword),
        ("ali", "first", "127.0.0.9", Refusal::SourceNotAllowed),
        ("fleet", "first", "127.0.0.1", Refusal::WrongClass),
    ] {
        let began = tokio::time::Instant::now();
        assert_eq!(login(&clients, id, password, address).await, Err(refusal));
        assert_eq!(began.elapsed(), REFUSAL_DELAY);
    }
}

#[tokio::test(start_paused = true)]
async fn both_passwords_work_until_the_overlap_ends_and_use_is_reported() {
    let mut ali = client("ali", Class::Emergency);
    let clients = installed(&[&ali]);
    login(&clients, "ali", "first", "127.0.0.1").await.unwrap();
    passwords::rotate(&mut ali, passwords::hash("second", clock::now()).unwrap(), Some(DAY), false, clock::now())
        .unwrap();
    clients.install(&[Arc::new(ali.clone())]);

    let uses = clients.take_uses(&"a".into(), false);
    assert_eq!(
        (&uses[0].password_id, uses[0].by.as_str()),
        (&ali.old_password.as_ref().unwrap().id, "ali-1 at 127.0.0.1")
    );
    assert_eq!(clients.take_uses(&"a".into(), false), []);
    for password in ["first", "second"] {
        assert_eq!(login(&clients, "ali", password, "127.0.0.1").await, Ok(()));
    }
    tokio::time::advance(DAY).await;
    assert_eq!(login(&clients, "ali", "first", "127.0.0.1").await, Err(Refusal::WrongPassword));
    assert_eq!(login(&clients, "ali", "second", "127.0.0.1").await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_logins_passes_a_strangers_guesses() {
    let clients = installed(&[&client("ali", Class::Emergency)]);
    let guesses: Vec<String> = (0..200).map(|n| format!("guess-{n}")).collect();
    let stranger = join_all(guesses.iter().map(|guess| login(&clients, "ali", guess, "127.0.0.9")));
    let ali = join_all((0..1000).map(|_| login(&clients, "ali", "first", "127.0.0.1")));
    let (stranger, ali) = tokio::join!(stranger, ali);
    assert!(ali.iter().all(Result::is_ok));
    assert!(stranger.iter().filter(|&&each| each == Err(Refusal::TooManyLogins)).count() > 150);
    assert!(
        clients.is_emergency_address("127.0.0.1".parse().unwrap())
            && !clients.is_emergency_address("127.0.0.9".parse().unwrap())
    );
}

#[test]
fn rotation_needs_one_live_password_and_ninety_days() {
    let (mut ali, start) = (client("ali", Class::Emergency), clock::now());
    let new = ali.password.clone();
    let rotate = |ali: &mut Client, days: u32, compromised| {
        passwords::rotate(ali, new.clone(), None, compromised, start + DAY * days)
    };
    assert_eq!(rotate(&mut ali, 0, false), Ok(()));
    assert_eq!(rotate(&mut ali, 400, true), Err(PasswordError::TwoLive("ali".into())));
    ali.old_password = None;
    assert_eq!(rotate(&mut ali, 89, false), Err(PasswordError::TooSoon("89 days".into())));
    assert_eq!(rotate(&mut ali.clone(), 90, false), Ok(()));
    assert_eq!(rotate(&mut ali, 1, true), Ok(()));
    assert!(ali.live_old_password(start + DAY * 999).is_some());
}

#[test]
fn a_password_in_recent_or_unknown_use_is_not_retired() {
    let now = clock::now();
    let used = |ago| {
        [PasswordUse {
            password_id: "".into(),
            node: "b".into(),
            by: "ali-2".into(),
            at: now - Duration::from_secs(ago),
        }]
    };
    assert!(matches!(passwords::check_retirement(&used(299), &[], now), Err(PasswordError::InUse { .. })));
    assert_eq!(passwords::check_retirement(&used(300), &["b".into()], now), Err(PasswordError::UseUnknown("b".into())));
    assert_eq!(passwords::check_retirement(&used(300), &[], now), Ok(()));
}
