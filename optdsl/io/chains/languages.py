"""The headers of a chain in other languages, without spaces and in lower case."""

FOREIGN = {
    "bid": "geld geldkurs achat coursacheteur acheteur compra preciodecompra preçodecompra denaro bied biedprijs "
    "köp покупка спрос 买价 买一价 买入价 買價 買價格 買気配 買気配値 매수호가",
    "ask": "brief briefkurs vente coursvendeur vendeur venta preciodeventa venda preçodevenda lettera laat laatprijs "
    "sälj продажа предложение 卖价 卖一价 卖出价 賣價 賣價格 売気配 売気配値 매도호가",
    "bid_size": "geldvolumen geldmenge quantitéachat volumencompra quantitàdenaro 买量 买一量 買量 매수잔량",
    "ask_size": "briefvolumen briefmenge quantitévente volumenventa quantitàlettera 卖量 卖一量 賣量 매도잔량",
    "strike": "basispreis ausübungspreis prixdexercice preciodeejercicio preçodeexercício prezzodiesercizio "
    "uitoefenprijs lösenpris страйк 行权价 执行价 履約價 権利行使価格 행사가",
    "expiry": "verfall verfallstag verfallsdatum fälligkeit échéance vencimiento vencimento scadenza expiratie "
    "экспирация 到期日 満期日 만기일",
    "date": "datum fecha data дата 日期 日付",
    "underlying": "basiswert sousjacent subyacente sottostante ativoalvo ativoobjeto 标的",
}
