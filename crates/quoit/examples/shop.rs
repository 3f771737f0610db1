//! A shop on three embedded nodes: 50 buyers race for a small stock, and none is oversold. A
//! warehouse on another node is sent each order.
//!
//! Run it with `cargo run --example shop`.

use quoit::{Client, Node, Retention, Scan, Subscription};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

const STOCK: u32 = 120;
const BUYERS: u32 = 50;

/// What each buyer tries to get. Together they want more than there is.
const WANTED: u32 = 4;

#[derive(Debug, Serialize, Deserialize)]
struct Order {
    buyer: u32,
    /// Which of the items in stock was sold.
    serial: u32,
}

#[derive(Debug, thiserror::Error)]
enum ShopError {
    #[error("sold out")]
    SoldOut,
    #[error(transparent)]
    Store(#[from] quoit::Error),
}

/// Takes one item from the stock and records and publishes the order: all of that, or none.
async fn buy(db: &Client, buyer: u32, attempt: u32) -> Result<(), ShopError> {
    db.transact(async |tx| {
        let stock: u32 = tx.get("stock/quoits").await?.unwrap_or(0);
        if stock == 0 {
            return Err(ShopError::SoldOut);
        }
        tx.put("stock/quoits", &(stock - 1))?;
        let order = Order { buyer, serial: stock };
        tx.put(&format!("order/{buyer}/{attempt}"), &order)?;
        tx.publish("orders", &order)?;
        Ok(())
    })
    .await
}

/// How many items the buyer got.
async fn go_shopping(db: Client, buyer: u32) -> Result<u32, ShopError> {
    for attempt in 0..WANTED {
        match buy(&db, buyer, attempt).await {
            Err(ShopError::SoldOut) => return Ok(attempt),
            bought => bought?,
        }
    }
    Ok(WANTED)
}

/// The items to ship, in the order that they were sold.
async fn run_warehouse(mut orders: Subscription) -> quoit::Result<Vec<u32>> {
    let mut shipped = Vec::new();
    while shipped.len() < STOCK as usize
        && let Some(order) = orders.next().await
    {
        shipped.push(order?.parse::<Order>()?.serial);
    }
    Ok(shipped)
}

/// In a real shop each node would be in another instance of the service, with a `data_dir`.
async fn start_nodes() -> quoit::Result<[Node; 3]> {
    let node = || Node::builder().in_memory().listen("127.0.0.1:0");
    let first = node().start().await?;
    let second = node().join([first.address()]).start().await?;
    let third = node().join([first.address()]).start().await?;
    Ok([first, second, third])
}

#[tokio::main]
async fn main() -> Result<(), ShopError> {
    let nodes = start_nodes().await?;
    nodes[0].client().put("stock/quoits", &STOCK).await?;
    nodes[0].client().make_durable("orders", Retention::default().messages(10_000)).await?;
    let orders = nodes[2].client().subscribe("orders").await?;

    let mut buyers = JoinSet::new();
    for (buyer, node) in (0..BUYERS).zip(nodes.iter().cycle()) {
        buyers.spawn(go_shopping(node.client(), buyer));
    }
    let sales = async { buyers.join_all().await.into_iter().sum::<Result<u32, _>>() };
    let (sold, shipped) = tokio::try_join!(sales, async { Ok(run_warehouse(orders).await?) })?;

    let db = nodes[2].client();
    let left: Option<u32> = db.get("stock/quoits").await?;
    let mut serials = Vec::new();
    for (_, order) in db.scan(Scan::prefix("order/")).await?.entries {
        serials.push(order.parse::<Order>()?.serial);
    }
    serials.sort_unstable();
    assert_eq!((sold, left), (STOCK, Some(0)));
    assert!(serials.into_iter().eq(1..=STOCK), "each item is in exactly one order");
    println!("{BUYERS} buyers wanted {} items and got the {sold} in stock", BUYERS * WANTED);
    assert!(shipped.iter().copied().eq((1..=STOCK).rev()), "each order came once, in its turn");
    println!("the warehouse on the third node got all {} orders", shipped.len());
    Ok(())
}

#[test]
fn the_shop_never_oversells() {
    main().unwrap();
}
